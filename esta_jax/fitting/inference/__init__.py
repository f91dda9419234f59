"""What a fit says beyond its linear errors: curvature, profiles and intervals."""
