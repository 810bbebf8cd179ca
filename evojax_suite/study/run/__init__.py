"""Running the cells of a study, each one algorithm on one problem."""
