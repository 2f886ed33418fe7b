# The study of section IV: one or two sensors on each of two opposite legs.
structure: structure.yaml
stages:
  modes: {}
  placement: {sensors: [2, 3, 4], min_per_group: 1, max_per_group: 2, designs: 36}
