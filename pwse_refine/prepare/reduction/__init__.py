"""Steps that make a problem smaller, bounded or better scaled, each with its way back."""
