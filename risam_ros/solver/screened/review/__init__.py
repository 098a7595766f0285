"""Now and then: the model is fitted to the whole skeleton from several starts, and the likeliest fit is kept."""
