"""Writers and readers on a mount, while its link and its server keep failing."""
