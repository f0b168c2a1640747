"""What users build to say what may be optimised."""
