"""The work that follows a fit, on three assessments of realistic size."""
