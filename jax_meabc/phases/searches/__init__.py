"""The searches of `meabc_plus`, and the portfolio that shares the budget among them."""
