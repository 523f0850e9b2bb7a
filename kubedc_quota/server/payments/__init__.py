"""What a tenant may buy, the payment providers, and the annotations that record a purchase."""
