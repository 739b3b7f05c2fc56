"""The public ways to run. They read the options once, and then call down."""
