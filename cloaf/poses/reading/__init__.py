"""What every layout needs: spellings of keys, rotation representations, and checks that the result is a body."""
