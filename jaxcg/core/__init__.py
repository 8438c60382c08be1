"""What every solver shares: pytree algebra, statuses, argument checks, staging and the loop."""
