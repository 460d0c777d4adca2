from benchmarks.cases import limits


def test_huge_models_are_refused_before_memory_is_taken(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # Each thread reserves address space.
    outcomes = {(known, name): outcome for known, name, outcome, _ in limits.in_a_new_process()}
    assert outcomes == dict.fromkeys(outcomes, "TooLargeError")
