description: The network of Maquin, Luong and Ragot, who give its MTTF as 0.65 against 0.2.
plant: plant.yaml
stages:
  classify: {}
  precision: {}
  reliability: {}
  placement: {redundancy: {q3: 2}}
