description: >-
  The study in section IV of Basseville, Benveniste, Moustakides and Rougee: 36 ways to put one or
  two sensors on each of two opposite legs of a platform, under 4 excitations.
structure: structure.yaml
stages:
  modes: {}
  placement: {sensors: [2, 3, 4], min_per_group: 1, max_per_group: 2, designs: 36}
