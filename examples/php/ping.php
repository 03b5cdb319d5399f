<?php

// Pings every connected agent. Usage: php ping.php PROFILE

declare(strict_types=1);

require __DIR__ . '/autoload.php';

$client = Yakgate\Client::fromProfile($argv[1] ?? throw new InvalidArgumentException('usage: php ping.php PROFILE'));

foreach ($client->agents() as $agent) {
    if ($agent->connected) {
        $job = $client->wait($client->enqueue($agent->serverId, 'PING')->id);
        echo "$agent->name: {$job->state->value}\n";
    }
}
