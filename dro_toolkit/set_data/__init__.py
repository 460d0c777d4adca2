"""What the rules may know of a set: flat, validated numbers, and the questions they answer."""
