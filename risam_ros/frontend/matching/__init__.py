"""Where one set of points lies in another: ICP for the last centimetres, and correlation for the metres before."""
