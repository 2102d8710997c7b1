"""Covariates with missing values: their own models, and summing, integrating or sampling the values out."""
