"""From a fit to the evidence on its effect: what the untreated paths predict, and how well."""
