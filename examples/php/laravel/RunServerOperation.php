<?php

declare(strict_types=1);

namespace App\Jobs;

use App\Events\ServerOperationEnded;
use Illuminate\Bus\Queueable;
use Illuminate\Contracts\Queue\ShouldQueue;
use Illuminate\Foundation\Bus\Dispatchable;
use Illuminate\Queue\InteractsWithQueue;
use Yakgate\ApiError;
use Yakgate\Job;
use Yakgate\JobState;
use Yakgate\Operations;

/** Laravel may run this any number of times. Operations makes that once. */
final class RunServerOperation implements ShouldQueue
{
    use Dispatchable, InteractsWithQueue, Queueable;

    public function __construct(public string $operationId)
    {
    }

    /** A job may wait a day for a server that is offline. */
    public function retryUntil(): \DateTimeInterface
    {
        return now()->addDays(2);
    }

    public function handle(Operations $operations): void
    {
        try {
            $state = $operations->advance($this->operationId, function (Job $job): void {
                // Your own event. Listeners that are not queued run inside the transaction.
                ServerOperationEnded::dispatch($this->operationId, $job->state, $job->summary);
            });
        } catch (ApiError $error) {
            $error->retryable ? $this->release(30) : $this->fail($error);
            return;
        }
        if (!$state->ended()) {
            $this->release($state === JobState::Unknown ? 300 : 10);
        }
    }
}
