package jobs

// DefaultLane is the lane of the changing jobs that name no lane. A job that names it runs in order with those jobs.
const DefaultLane = "default"
