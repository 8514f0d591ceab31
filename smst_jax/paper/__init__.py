"""The experiments of Guckenheimer and Kuehn's paper, each a short recipe of public calls."""
