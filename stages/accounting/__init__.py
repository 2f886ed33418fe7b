"""The account stage: period totals that close, and the loss that the meters show."""
