package loongcollector

// The LoongCollector listener.
const (
	// LoongRequestBytes is for one request, after decompression. It holds the
	// status of some thousands of configurations.
	LoongRequestBytes = 512 << 10
	// LoongInlineBytes is how much configuration one heartbeat's reply carries.
	// Past it the agent is told to fetch the details.
	LoongInlineBytes = 64 << 10
	// LoongRequests is how many requests are worked on at once. Those that only
	// wait for a change do not count.
	LoongRequests = 128
	// LoongNewAgentsPerSecond is for one gateway, since a new agent needs no token.
	LoongNewAgentsPerSecond = 200
)
