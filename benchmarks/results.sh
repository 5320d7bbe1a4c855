#!/usr/bin/env bash
# Writes the files behind docs/results.md, in about a quarter of an hour on one core.
set -euo pipefail
cd "$(dirname "$0")/../docs/results"

torch-pmi evaluate --rounds 1 2 3 5 7 10 15 20 --plot precision.png
torch-pmi evaluate --methods all --rounds 1 3 5 10 20 --output ideal.csv
torch-pmi evaluate --methods spectral mle posterior --designs haar --rounds 1 3 5 10 20 --output haar.csv
torch-pmi evaluate --methods posterior adaptive --rounds 1 3 5 10 20 --calibration-plot calibration.png
for snr in 20 10 0; do
  torch-pmi evaluate --methods all --rounds 5 10 --snr-db "$snr" --output "snr-$snr.csv"
done
torch-pmi evaluate --methods all --rounds 5 10 --wrong-reports 0.05 --output wrong-reports.csv
torch-pmi evaluate --methods spectral posterior adaptive --rounds 5 10 --snr-db -10 --output snr-minus-10.csv
for samples in 2 4; do
  torch-pmi evaluate --methods adaptive --rounds 10 --uplink-samples "$samples" --output "samples-$samples.csv"
  torch-pmi evaluate --methods adaptive --rounds 10 --uplink-samples "$samples" --pooled --output "pooled-$samples.csv"
done
for rank in 1 2; do
  torch-pmi evaluate --rx 4 --rank "$rank" --rounds 5 10 --output "rank-$rank.csv"
done

torch-pmi track --output walking.csv --plot walking.png
torch-pmi track --methods tracking --every 2 --output walking-6-kmh.csv
torch-pmi track --methods tracking --snr-db 10 --output walking-10-db.csv
for told in 1.5 6; do
  torch-pmi track --methods tracking --assumed-speed-kmh "$told" --output "walking-told-$told.csv"
done

torch-pmi track --subbands --output subbands.csv --plot subbands.png
rivals=(--subbands --methods tracking type1 etype2-1 etype2-4 etype2-8)
torch-pmi track "${rivals[@]}" --snr-db 10 --output subbands-10-db.csv
torch-pmi track "${rivals[@]}" --rx 2 --output subbands-2-rx.csv
torch-pmi track "${rivals[@]}" --every 2 --output subbands-6-kmh.csv
torch-pmi track "${rivals[@]}" --every 3 --output subbands-9-kmh.csv
