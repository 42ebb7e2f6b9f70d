"""A sweep of the search and its verdict over simulated mixed models, as a user would write them."""
