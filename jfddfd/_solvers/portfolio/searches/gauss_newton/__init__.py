"""The descent for least squares: Gauss-Newton steps from a Jacobian of finite differences, with Levenberg's damping."""
