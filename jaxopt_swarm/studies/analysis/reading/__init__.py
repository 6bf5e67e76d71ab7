"""Reading results from files as people keep them. Anything ambiguous is refused or warned of."""
