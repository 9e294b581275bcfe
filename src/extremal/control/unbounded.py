"""Problems in which a control or the initial state has no bound."""
