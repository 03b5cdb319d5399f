<?php

declare(strict_types=1);

return [
    'env' => 'local',
    'providers' => [
        Illuminate\Bus\BusServiceProvider::class,
        Illuminate\Cache\CacheServiceProvider::class,
        Illuminate\Database\DatabaseServiceProvider::class,
        Illuminate\Filesystem\FilesystemServiceProvider::class,
        Illuminate\Foundation\Providers\ConsoleSupportServiceProvider::class,
        Illuminate\Queue\QueueServiceProvider::class,
        App\Providers\YakgateServiceProvider::class,
        App\Providers\PanelServiceProvider::class,
    ],
];
