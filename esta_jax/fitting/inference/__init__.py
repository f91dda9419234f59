"""What a fit says of its parameters: their errors, and their profile-likelihood intervals."""
