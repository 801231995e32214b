"""Plan 9 authentication: p9any, dp9ik and p9sk1. Internal."""
