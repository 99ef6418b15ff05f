"""Standard errors, from the Hessian at an answer. A single fit is a batch of one."""
