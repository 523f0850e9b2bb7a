"""The billing page that tenants see. It is rendered here, from the same functions as the API's routes."""
