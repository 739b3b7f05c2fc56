"""The public functions. They read their options, and then call down."""
