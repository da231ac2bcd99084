# Run with: smcrun optimize configs/papers/table1_first_order.yaml --data FILE
# Table 1 of Duan, Li and Xu (2022), which has R² 0.8430 at this size. FILE is train.csv of Kaggle's
# "House Prices": 1,460 sales in Ames, from De Cock (2011). The paper states no encoding, so R²
# differs a little. Add --set problem.size=cv for its cross-validation, and
# --set method.kind=tempered for its algorithm.
problem:
  kind: zero-norm
  response: SalePrice
  size: 15
  interactions: false
  exclude: [Id]
  text: codes
  fill: zero
seed: 1
