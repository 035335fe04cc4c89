"""What all formats share on the way from bytes to captures: sources, variables, segments, cutting."""
