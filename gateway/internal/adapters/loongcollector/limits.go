package loongcollector

// The LoongCollector listener.
const (
	// LoongRequestBytes bounds one request, after decompression. It is enough for the status of some thousands of
	// configurations.
	LoongRequestBytes = 512 << 10
	// LoongInlineBytes is how much configuration one heartbeat's reply carries.
	// Past it the agent is told to fetch the details.
	LoongInlineBytes = 64 << 10
	// LoongRequests is how many requests are processed at once. Requests that only wait for a change do not count.
	LoongRequests = 128
	// LoongRequestsPerSecond is how many requests one agent may make. A released agent makes a few in ten seconds.
	LoongRequestsPerSecond = 200
	// LoongNewAgentsPerSecond is how fast one gateway registers new agents. It is limited because they need no token.
	LoongNewAgentsPerSecond = 200
)
