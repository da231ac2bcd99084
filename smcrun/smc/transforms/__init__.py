"""Changes of variables under which a posterior is closer to normal."""
