<?php

declare(strict_types=1);

namespace App\Providers;

use App\Jobs\RunServerOperation;
use Illuminate\Console\Scheduling\Schedule;
use Illuminate\Support\Facades\DB;
use Illuminate\Support\ServiceProvider;
use Yakgate\Client;
use Yakgate\Operations;

/** Sets up Operations, and the scheduled task that queues lost polls again. */
final class YakgateServiceProvider extends ServiceProvider
{
    public function register(): void
    {
        // It is not a singleton, because Laravel replaces the PDO when it reconnects.
        $this->app->bind(Operations::class, static fn (): Operations => new Operations(
            DB::getPdo(),
            DB::transaction(...),
            // The next poll repeats a failed call, so that no worker waits for a gateway that is down.
            Client::fromProfile(config('services.yakgate.profile'), retrySeconds: 0),
            clock: static fn (): int => now()->getTimestamp(),
        ));
    }

    public function boot(): void
    {
        $this->callAfterResolving(Schedule::class, static function (Schedule $schedule): void {
            $schedule->call(static function (Operations $operations): void {
                $operations->resumeOverdue(static function (string $id, int $poll): void {
                    RunServerOperation::dispatch($id, $poll);
                });
            })->name('yakgate:resume-overdue')->everyMinute();
        });
    }
}
