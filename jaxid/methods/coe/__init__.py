"""Output-error minimisation for any model, with sensitivities from autodiff."""
