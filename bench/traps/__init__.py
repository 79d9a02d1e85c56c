"""Problems on which a stopping rule errs: saddles, a minimum lost in noise, a box, a valley."""
