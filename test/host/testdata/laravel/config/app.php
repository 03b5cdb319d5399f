<?php

declare(strict_types=1);

// Laravel takes each file of this folder as one section of its settings. The other sections are too short for that.
config([
    'filesystems.disks.public' => ['driver' => 'local', 'root' => storage_path('app/public'), 'visibility' => 'public'],
    'logging' => ['default' => 'php', 'channels' => ['php' => ['driver' => 'errorlog']]],
    'session' => [
        'driver' => 'file',
        'files' => storage_path('sessions'),
        'cookie' => 'session',
        'lifetime' => 120,
        'expire_on_close' => false,
        'lottery' => [0, 1],
        'path' => '/',
        'domain' => null,
        'secure' => true,
    ],
    'view' => ['paths' => [], 'compiled' => storage_path('views')],
]);

return [
    'env' => 'production',
    'key' => env('APP_KEY'),
    'cipher' => 'AES-256-CBC',
    'locale' => 'en',
    'providers' => [
        Illuminate\Cache\CacheServiceProvider::class,
        Illuminate\Cookie\CookieServiceProvider::class,
        Illuminate\Encryption\EncryptionServiceProvider::class,
        Illuminate\Filesystem\FilesystemServiceProvider::class,
        Illuminate\Session\SessionServiceProvider::class,
        Illuminate\Translation\TranslationServiceProvider::class,
        Illuminate\View\ViewServiceProvider::class,
    ],
];
