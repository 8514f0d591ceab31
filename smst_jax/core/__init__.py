"""What every layer needs: pytrees, checks of input, traced user functions and failures."""
