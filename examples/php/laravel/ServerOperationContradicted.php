<?php

declare(strict_types=1);

namespace App\Events;

use Illuminate\Foundation\Events\Dispatchable;
use Yakgate\JobState;

/** An operator had resolved an operation's job, and its agent has reported another outcome. */
final class ServerOperationContradicted
{
    use Dispatchable;

    public function __construct(
        public readonly string $operationId,
        public readonly JobState $verdict,
        public readonly ?JobState $reported,
    ) {
    }
}
