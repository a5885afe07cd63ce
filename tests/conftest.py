from hypothesis import Phase, settings

# Shrinking a failure that compiles a kernel at every try takes minutes.
settings.register_profile("quick", phases=[Phase.explicit, Phase.generate], database=None)
settings.load_profile("quick")
