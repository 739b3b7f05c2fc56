"""The quadratic model behind the quasi-Newton search and the polish."""
