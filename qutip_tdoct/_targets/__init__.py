"""What users build to say what they want. Each kind of target is one file."""
