"""What iterates: convex maximisation and scenario generation."""
