"""`relaplace_models.glmm` beside glmmTMB."""
