"""The maximum-likelihood projection, imputation, Hotelling's T², Q and faulty channels."""
