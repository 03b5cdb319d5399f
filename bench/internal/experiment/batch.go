package experiment

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/yakgate/yakgate/bench/internal/simulated"
)

// growthBatch runs a small batch and a large one, each in one wave on a new gateway with that many simulated agents.
func (r *run) growthBatch(ctx context.Context) error {
	keys := []string{"small_batch.target_cpu_us", "large_batch.target_cpu_us"}
	sizes := []int{r.SmallBatch, r.LargeBatch}
	err := runRounds(r.SlowRounds, len(sizes), func(i int) error {
		var profile string
		if r.Profiles != "" {
			profile = filepath.Join(r.Profiles, fmt.Sprintf("batch_%d.pprof", sizes[i]))
		}
		cpu, err := simulated.BatchCPU(ctx, r.env, sizes[i], profile)
		if err != nil {
			return err
		}
		r.Add(keys[i], microseconds(cpu)/float64(sizes[i]))
		return nil
	})
	r.Divide("growth_batch", keys[1], keys[0])
	return err
}
