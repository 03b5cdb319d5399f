<?php

declare(strict_types=1);

namespace App\Providers;

use App\Events\ServerOperationContradicted;
use App\Events\ServerOperationEnded;
use App\Events\ServerOperationReviewed;
use App\Jobs\RunServerOperation;
use Illuminate\Queue\Events\Looping;
use Illuminate\Support\Carbon;
use Illuminate\Support\Facades\Artisan;
use Illuminate\Support\Facades\DB;
use Illuminate\Support\Facades\Event;
use Illuminate\Support\ServiceProvider;
use Yakgate\Operations;

/** The panel's listeners and commands, and a clock that skips the time in which a worker would be idle. */
final class PanelServiceProvider extends ServiceProvider
{
    public function boot(): void
    {
        self::setClock(is_file(base_path('clock')) ? (int) file_get_contents(base_path('clock')) : time());
        Event::listen(static function (Looping $event): void {
            $next = DB::table('jobs')->min(DB::raw('COALESCE(reserved_at + 90, available_at)'));
            self::setClock(max(now()->getTimestamp(), (int) $next));
        });
        Event::listen(static function (ServerOperationEnded $event): void {
            self::notice("ended {$event->state->name}");
        });
        Event::listen(static function (ServerOperationContradicted $event): void {
            self::notice("contradicted {$event->verdict->name} by {$event->reported?->name}");
        });
        Event::listen(static function (ServerOperationReviewed $event): void {
            self::notice("reviewed {$event->state->name}");
        });
        $this->addCommands();
    }

    private function addCommands(): void
    {
        Artisan::command('panel:install', function (): void {
            foreach (['queue:table', 'queue:failed-table', 'migrate'] as $command) {
                Artisan::call($command);
            }
            DB::unprepared((string) file_get_contents(getenv('CLIENT') . '/schema.sql'));
            DB::unprepared('CREATE TABLE notices (id SERIAL, text TEXT)');
        });
        Artisan::command('panel:order {server} {text} {--dispatches=1}', function (Operations $operations): void {
            DB::transaction(function () use ($operations): void {
                $id = $operations->create($this->argument('server'), 'SHELL', ['command' => $this->argument('text')]);
                for ($i = 0; $i < $this->option('dispatches'); $i++) {
                    RunServerOperation::dispatch($id)->afterCommit();
                }
            });
        });
        Artisan::command('panel:advance', function (Operations $operations): void {
            $id = DB::table('server_operations')->value('id');
            $this->line($operations->advance($id, static fn () => PanelServiceProvider::notice('advanced'))->name);
        });
        Artisan::command('panel:skip {seconds}', function (): void {
            PanelServiceProvider::setClock(now()->getTimestamp() + (int) $this->argument('seconds'));
        });
    }

    public static function setClock(int $time): void
    {
        Carbon::setTestNow(Carbon::createFromTimestamp($time));
        // Another worker may read the file at any time.
        file_put_contents(base_path('clock.' . getmypid()), (string) $time);
        rename(base_path('clock.' . getmypid()), base_path('clock'));
    }

    public static function notice(string $text): void
    {
        DB::table('notices')->insert(['text' => $text]);
    }
}
