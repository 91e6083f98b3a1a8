"""The papers' simulations, through the public interface."""
