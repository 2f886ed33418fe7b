"""Period totals that close, and the imbalances that the meters show."""
