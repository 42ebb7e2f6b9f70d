"""One-step-ahead residuals."""
