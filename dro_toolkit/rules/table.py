"""Every rule, by rank."""

import dro_toolkit.rules.covariance.closed_forms
import dro_toolkit.rules.covariance.cone
import dro_toolkit.rules.covariance.marginals
import dro_toolkit.rules.covariance.norms
import dro_toolkit.rules.covariance.polytope
import dro_toolkit.rules.covariance.quadratic
import dro_toolkit.rules.covariance.quadratic_pieces
import dro_toolkit.rules.covariance.second_moment
import dro_toolkit.rules.covariance.semidefinite
import dro_toolkit.rules.eventwise.polyhedral
import dro_toolkit.rules.independent.ball_box
import dro_toolkit.rules.independent.bernstein
import dro_toolkit.rules.independent.bernstein_soc
import dro_toolkit.rules.independent.convolution
import dro_toolkit.rules.independent.envelopes
import dro_toolkit.rules.independent.exp_polynomial
import dro_toolkit.rules.independent.routes
import dro_toolkit.rules.mean_mad.aggregate_bounds
import dro_toolkit.rules.mean_mad.comonotone
import dro_toolkit.rules.mean_mad.coupling
import dro_toolkit.rules.mean_mad.loose
import dro_toolkit.rules.mean_mad.orthants
import dro_toolkit.rules.mean_mad.product_forms
import dro_toolkit.rules.mean_mad.shared_risk
import dro_toolkit.rules.mean_mad.three_point
import dro_toolkit.rules.mean_mad.two_point
import dro_toolkit.rules.mean_region.affine
import dro_toolkit.rules.mean_region.events
import dro_toolkit.rules.mean_region.means
import dro_toolkit.rules.mean_region.prices
import dro_toolkit.rules.mean_region.quadratics
import dro_toolkit.rules.mean_region.shift
import dro_toolkit.rules.reductions.bonferroni
import dro_toolkit.rules.reductions.certain_events
import dro_toolkit.rules.reductions.conditioning
import dro_toolkit.rules.reductions.cvar
import dro_toolkit.rules.reductions.marginals
import dro_toolkit.rules.reductions.markov
import dro_toolkit.rules.reductions.mean
import dro_toolkit.rules.reductions.members
import dro_toolkit.rules.reductions.quantile
import dro_toolkit.rules.reductions.same_event
import dro_toolkit.rules.reductions.sets
import dro_toolkit.rules.reductions.splitting
import dro_toolkit.rules.samples.concave
import dro_toolkit.rules.samples.conditioning
import dro_toolkit.rules.samples.counts
import dro_toolkit.rules.samples.divergence
import dro_toolkit.rules.samples.empirical
import dro_toolkit.rules.samples.half_spaces
import dro_toolkit.rules.samples.lipschitz
import dro_toolkit.rules.samples.transport
import dro_toolkit.rules.scalar.boxes
import dro_toolkit.rules.scalar.linear.rules
import dro_toolkit.rules.scalar.linear.weighted
import dro_toolkit.rules.scalar.polynomial.chords
import dro_toolkit.rules.scalar.polynomial.closed_forms
import dro_toolkit.rules.scalar.polynomial.rules
import dro_toolkit.rules.scalar.polynomial.trapezoid
import dro_toolkit.rules.scalar.quantile
import dro_toolkit.rules.scalar.threshold
import dro_toolkit.rules.shape.affine
import dro_toolkit.rules.shape.corollaries
import dro_toolkit.rules.shape.discretised
import dro_toolkit.rules.shape.polytope
import dro_toolkit.rules.shape.reductions
import dro_toolkit.rules.shape.scalar
import dro_toolkit.rules.support.adjustable.mixed
import dro_toolkit.rules.support.adjustable.rules
import dro_toolkit.rules.support.affine
import dro_toolkit.rules.support.concave
import dro_toolkit.rules.support.duality
import dro_toolkit.rules.support.interval
import dro_toolkit.rules.support.maxima
import dro_toolkit.rules.support.monotone
import dro_toolkit.rules.support.quadratic
import dro_toolkit.rules.support.separable_budget
import dro_toolkit.rules.support.structure
import dro_toolkit.rules.support.tilted_norm
import dro_toolkit.rules.support.vertices
from dro_toolkit.planning.rule import Rule

RULES: tuple[Rule, ...] = (
    dro_toolkit.rules.reductions.sets.Certain(),
    dro_toolkit.rules.reductions.certain_events.CertainEvent(),
    dro_toolkit.rules.support.maxima.OneMaximumSafely(),
    dro_toolkit.rules.reductions.sets.Narrow(),
    dro_toolkit.rules.reductions.conditioning.Unaffected(),
    dro_toolkit.rules.samples.conditioning.SamplesInEvent(),
    dro_toolkit.rules.reductions.certain_events.ReachableEvent(),
    dro_toolkit.rules.support.structure.WorstValue(),
    dro_toolkit.rules.reductions.mean.Mean(),
    dro_toolkit.rules.samples.empirical.LargestSample(),
    dro_toolkit.rules.mean_mad.three_point.SeparableThreePoint(),
    dro_toolkit.rules.reductions.mean.AffinePart(),
    dro_toolkit.rules.samples.empirical.SampleAverage(),
    dro_toolkit.rules.mean_mad.comonotone.AffineCVaR(),
    dro_toolkit.rules.mean_mad.product_forms.Quadratic(),
    dro_toolkit.rules.covariance.closed_forms.AffineCVaR(),
    dro_toolkit.rules.covariance.quadratic.Quadratic(),
    dro_toolkit.rules.scalar.quantile.ScalarQuantile(),
    dro_toolkit.rules.scalar.quantile.MonotoneQuantile(),
    dro_toolkit.rules.scalar.quantile.SumQuantile(),
    dro_toolkit.rules.scalar.quantile.CantelliQuantile(),
    dro_toolkit.rules.shape.affine.Centred(),
    dro_toolkit.rules.shape.scalar.ConcaveOnRay(),
    dro_toolkit.rules.shape.reductions.SecondMoments(),
    dro_toolkit.rules.support.affine.AffineOnBox(),
    dro_toolkit.rules.support.affine.AffineOnBudget(),
    dro_toolkit.rules.support.affine.AffineOnEllipsoid(),
    dro_toolkit.rules.samples.divergence.SampleCVaR(),
    dro_toolkit.rules.samples.divergence.Reweighting(),
    dro_toolkit.rules.samples.divergence.TailReweighting(),
    dro_toolkit.rules.samples.counts.SampleEvent(),
    dro_toolkit.rules.samples.counts.SampleQuantile(),
    dro_toolkit.rules.mean_region.means.LargestMean(),
    dro_toolkit.rules.shape.scalar.OneAggregate(),
    dro_toolkit.rules.mean_region.means.BestMean(),
    dro_toolkit.rules.shape.scalar.OneDirection(),
    dro_toolkit.rules.mean_region.shift.ShiftIndependent(),
    dro_toolkit.rules.shape.affine.OneCoordinate(),
    dro_toolkit.rules.shape.affine.MonotoneInCoordinate(),
    dro_toolkit.rules.mean_region.affine.IntervalTail(),
    dro_toolkit.rules.mean_region.affine.EllipsoidTail(),
    dro_toolkit.rules.mean_region.affine.QuantileIsCVaR(),
    dro_toolkit.rules.mean_mad.three_point.CommonLaw(),
    dro_toolkit.rules.covariance.quadratic.QuadraticPart(),
    dro_toolkit.rules.support.structure.Separable(),
    dro_toolkit.rules.mean_region.prices.SeparateTerms(),
    dro_toolkit.rules.shape.reductions.Separable(),
    dro_toolkit.rules.reductions.splitting.Components(),
    dro_toolkit.rules.mean_mad.product_forms.Exponential(),
    dro_toolkit.rules.mean_mad.three_point.ThreePoint(),
    dro_toolkit.rules.mean_mad.three_point.ThreePointCVaR(),
    dro_toolkit.rules.mean_mad.two_point.TwoPoint(),
    dro_toolkit.rules.mean_mad.two_point.TwoPointSearch(),
    dro_toolkit.rules.covariance.closed_forms.ConcavePieces(),
    dro_toolkit.rules.scalar.threshold.Tail(),
    dro_toolkit.rules.scalar.polynomial.closed_forms.ConditionalMean(),
    dro_toolkit.rules.scalar.polynomial.closed_forms.ConditionalTail(),
    dro_toolkit.rules.support.monotone.MonotoneOnBox(),
    dro_toolkit.rules.samples.lipschitz.Lipschitz(),
    dro_toolkit.rules.mean_region.affine.SquareOfAffine(),
    dro_toolkit.rules.mean_region.prices.PricedScalar(),
    dro_toolkit.rules.scalar.threshold.Cantelli(),
    dro_toolkit.rules.scalar.threshold.SumTail(),
    dro_toolkit.rules.mean_mad.comonotone.Comonotone(),
    dro_toolkit.rules.scalar.polynomial.closed_forms.ConditionalBall(),
    dro_toolkit.rules.support.maxima.OneMaximum(),
    dro_toolkit.rules.scalar.boxes.BoxEvent(),
    dro_toolkit.rules.scalar.linear.weighted.WeightedPayoff(),
    dro_toolkit.rules.scalar.linear.rules.Payoff(),
    dro_toolkit.rules.scalar.linear.rules.Event(),
    dro_toolkit.rules.scalar.linear.rules.QuantileSearch(),
    dro_toolkit.rules.scalar.polynomial.rules.SumOfSquares(),
    dro_toolkit.rules.covariance.cone.Cone(),
    dro_toolkit.rules.covariance.quadratic.QuadraticUncorrelated(),
    dro_toolkit.rules.covariance.polytope.InsidePolytope(),
    dro_toolkit.rules.covariance.polytope.OutsidePolytope(),
    dro_toolkit.rules.shape.polytope.Gauge(),
    dro_toolkit.rules.shape.corollaries.Corollaries(),
    dro_toolkit.rules.shape.affine.ByChords(),
    dro_toolkit.rules.shape.discretised.DiscretisedCones(),
    dro_toolkit.rules.support.duality.AffineByDuality(),
    dro_toolkit.rules.samples.transport.Transport(),
    dro_toolkit.rules.samples.half_spaces.NearestSamples(),
    dro_toolkit.rules.samples.half_spaces.NearestSamplesQuantile(),
    dro_toolkit.rules.mean_region.events.WorstProbability(),
    dro_toolkit.rules.mean_region.prices.PricedPieces(),
    dro_toolkit.rules.mean_region.quadratics.QuadraticOfAggregate(),
    dro_toolkit.rules.shape.reductions.AtPresentValues(),
    dro_toolkit.rules.covariance.semidefinite.Semidefinite(),
    dro_toolkit.rules.shape.discretised.DiscretisedSemidefinite(),
    dro_toolkit.rules.support.interval.Interval(),
    dro_toolkit.rules.samples.concave.ConcaveTransport(),
    dro_toolkit.rules.mean_region.quadratics.QuadraticOfVector(),
    dro_toolkit.rules.covariance.quadratic_pieces.QuadraticPieces(),
    dro_toolkit.rules.covariance.second_moment.SecondMoment(),
    dro_toolkit.rules.support.separable_budget.SeparableOnBudget(),
    dro_toolkit.rules.covariance.marginals.MarginalMoments(),
    dro_toolkit.rules.reductions.marginals.Marginals(),
    dro_toolkit.rules.shape.reductions.HalfSpace(),
    dro_toolkit.rules.support.concave.Concave(),
    dro_toolkit.rules.support.quadratic.QuadraticOnEllipsoid(),
    dro_toolkit.rules.support.tilted_norm.TiltedNormOnEllipsoid(),
    dro_toolkit.rules.reductions.mean.Jensen(),
    dro_toolkit.rules.eventwise.polyhedral.ConicDual(),
    dro_toolkit.rules.mean_mad.coupling.Coupling(),
    dro_toolkit.rules.mean_mad.orthants.Orthants(),
    dro_toolkit.rules.shape.polytope.Tangents(),
    dro_toolkit.rules.support.maxima.SumOfMaxima(),
    dro_toolkit.rules.mean_region.prices.PricedScenarios(),
    dro_toolkit.rules.independent.convolution.Convolution(),
    dro_toolkit.rules.independent.convolution.ConvolutionCVaR(),
    dro_toolkit.rules.support.vertices.Vertices(),
    dro_toolkit.rules.independent.envelopes.Envelopes(),
    dro_toolkit.rules.support.vertices.VerticesOfNumbers(),
    dro_toolkit.rules.independent.envelopes.NormalEnvelope(),
    dro_toolkit.rules.reductions.members.CertainMembers(),
    dro_toolkit.rules.reductions.members.NestedMembers(),
    dro_toolkit.rules.mean_mad.shared_risk.Product(),
    dro_toolkit.rules.mean_mad.shared_risk.AutomaticProduct(),
    dro_toolkit.rules.mean_mad.shared_risk.RiskSharing(),
    dro_toolkit.rules.reductions.quantile.QuantileByEnumeratedCVaR(),
    dro_toolkit.rules.independent.routes.CVaROfAggregate(),
    dro_toolkit.rules.independent.routes.QuantileOfAggregate(),
    dro_toolkit.rules.independent.ball_box.BallBox(),
    dro_toolkit.rules.independent.bernstein.Bernstein(),
    dro_toolkit.rules.independent.exp_polynomial.ExpPolynomial(),
    dro_toolkit.rules.independent.ball_box.Budget(),
    dro_toolkit.rules.independent.ball_box.AutomaticBudget(),
    dro_toolkit.rules.independent.exp_polynomial.AutomaticExpPolynomial(),
    dro_toolkit.rules.independent.bernstein.AutomaticBernstein(),
    dro_toolkit.rules.independent.bernstein_soc.QuadraticBernstein(),
    dro_toolkit.rules.independent.ball_box.AutomaticBallBox(),
    dro_toolkit.rules.independent.bernstein.SeparableBernstein(),
    dro_toolkit.rules.reductions.quantile.JointByCVaR(),
    dro_toolkit.rules.reductions.bonferroni.Bonferroni(),
    dro_toolkit.rules.samples.counts.SampleTail(),
    dro_toolkit.rules.reductions.cvar.CVaRAsExpectation(),
    dro_toolkit.rules.reductions.markov.SharpMarkov(),
    dro_toolkit.rules.reductions.same_event.SquareEvent(),
    dro_toolkit.rules.reductions.same_event.MonotoneEvent(),
    dro_toolkit.rules.reductions.quantile.QuantileByCVaR(),
    dro_toolkit.rules.reductions.quantile.QuantileOverSeveralSets(),
    dro_toolkit.rules.mean_region.quadratics.QuadraticWithoutSupport(),
    dro_toolkit.rules.covariance.cone.ConeWithoutSupport(),
    dro_toolkit.rules.reductions.cvar.CVaRAsTightExpectation(),
    dro_toolkit.rules.scalar.linear.rules.PayoffOfSum(),
    dro_toolkit.rules.covariance.norms.RootMeanSquare(),
    dro_toolkit.rules.mean_mad.loose.DropIndependence(),
    dro_toolkit.rules.shape.reductions.Cells(),
    dro_toolkit.rules.shape.discretised.CVaRWhole(),
    dro_toolkit.rules.scalar.polynomial.trapezoid.Trapezoid(),
    dro_toolkit.rules.scalar.polynomial.chords.Chords(),
    dro_toolkit.rules.reductions.splitting.Termwise(),
    dro_toolkit.rules.scalar.threshold.IndependentTail(),
    dro_toolkit.rules.reductions.cvar.CVaRAsSafeExpectation(),
    dro_toolkit.rules.mean_mad.aggregate_bounds.AggregateByTriangle(),
    dro_toolkit.rules.mean_mad.aggregate_bounds.AggregateByDependence(),
    dro_toolkit.rules.mean_mad.aggregate_bounds.AggregateByIndependence(),
    dro_toolkit.rules.mean_mad.aggregate_bounds.AggregateByVariance(),
    dro_toolkit.rules.mean_region.shift.ShiftEllipsoid(),
    dro_toolkit.rules.mean_mad.loose.Spread(),
    dro_toolkit.rules.support.adjustable.mixed.ConvexPlusConcave(),
    dro_toolkit.rules.support.adjustable.rules.Quadratic(),
    dro_toolkit.rules.support.adjustable.rules.LiftedCone(),
    dro_toolkit.rules.support.adjustable.rules.Lifted(),
    dro_toolkit.rules.support.adjustable.rules.Linear(),
    dro_toolkit.rules.support.adjustable.rules.Static(),
    dro_toolkit.rules.reductions.markov.Markov(),
    dro_toolkit.rules.scalar.linear.rules.EventOfSum(),
    dro_toolkit.rules.reductions.sets.Relax(),
    dro_toolkit.rules.support.structure.TermwiseValue(),
    dro_toolkit.rules.mean_region.shift.OnSupport(),
    dro_toolkit.rules.reductions.conditioning.WorstPoint(),
)
