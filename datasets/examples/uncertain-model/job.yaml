description: The example of Alhaj-Dibo, Maquin and Ragot, in which y4 is faulty, by their method.
plant: plant.yaml
campaign: readings.csv
stages:
  intervals: {method: signature}
