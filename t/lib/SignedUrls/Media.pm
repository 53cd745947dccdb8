package SignedUrls::Media;

# Test streams made by ffmpeg, and the players that play them.

use strict;
use warnings;

use Exporter qw(import);
use File::Copy qw(copy);
use File::Path qw(make_path);
use JSON::PP qw(encode_json);

use SignedUrls::Nginx;

our @EXPORT = qw($FRAMES make_hls make_long_hls make_dash play_in_ffmpeg frames_played $PLAYER_SITES play_in_browser start_chromium);

# Each stream has four segments of one second.
our $FRAMES = 40;
my @ENCODE = qw(ffmpeg -nostdin -v error -f lavfi -i testsrc=size=160x120:rate=10:duration=4 -c:v libx264 -pix_fmt yuv420p -g 10);

# html$dir/main.m3u8, with a variant, an AES key and segments below it.
sub make_hls {
    my ($t, $dir) = @_;
    my $folder = $t->dir . "/html$dir";
    $t->write("html$dir/keys/aes" => '0123456789abcdef', 'key-info' => "../keys/aes\n$folder/keys/aes\n",
        "html$dir/main.m3u8" => "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=100000\nlow/variant.m3u8\n");
    make_path("$folder/low");
    succeed(@ENCODE, qw(-hls_time 1 -hls_playlist_type vod -hls_key_info_file), $t->dir . '/key-info', "$folder/low/variant.m3u8");
    return;
}

# html$dir/main.m3u8, with ten minutes of segments of one second, for players that play in real time.
sub make_long_hls {
    my ($t, $dir) = @_;
    $t->write("html$dir/main.m3u8" => "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=100000\nvariant.m3u8\n");
    succeed(qw(ffmpeg -nostdin -v error -f lavfi -i testsrc=size=64x48:rate=5:duration=600 -c:v libx264 -preset ultrafast
        -pix_fmt yuv420p -g 5 -hls_time 1 -hls_playlist_type vod), $t->dir . "/html$dir/variant.m3u8");
    return;
}

# html$dir/main.mpd
sub make_dash {
    my ($t, $dir) = @_;
    make_path($t->dir . "/html$dir");
    succeed(@ENCODE, qw(-seg_duration 1), $t->dir . "/html$dir/main.mpd");
    return;
}

# Starts ffmpeg on $url. Returns a function that waits for it, and says how many frames it decoded.
# It stops at the clip's last frame, since it does not notice that a live DASH stream has ended.
sub play_in_ffmpeg {
    my ($url, @options) = @_;
    open my $output, '-|', qw(timeout -s KILL 100 ffmpeg -nostdin -v quiet -threads 1), @options, '-i', $url,
        qw(-map 0:v -map 0:a? -map 0:s? -c:s copy -frames:v), $FRAMES, qw(-f framecrc -) or die "ffmpeg: $!\n";
    return sub {
        my $frames = grep {/^0,/} <$output>;
        close $output;
        return $frames;
    };
}

sub frames_played { return play_in_ffmpeg(@_)->() }

# For an http block: the page of t/clients/player.js, on the streams' own site and on another.
our $PLAYER_SITES = <<'END';
ssl_certificate tls.crt;
ssl_certificate_key tls.key;
log_format report $args;
server {
    listen 127.0.0.1:%%PORT%% ssl;
    server_name www.example.com player.test;
    root %%DIR%%/page;
    types { text/html html; text/javascript js; }
    location = /report { access_log %%DIR%%/reports.log report; return 204; }
}
END

my %SCRIPTS = (
    hlsjs  => 'hls.js/dist/hls.min.js',
    shaka  => 'shaka-player/dist/shaka-player.compiled.js',
    dashjs => 'dashjs/dist/modern/umd/dash.all.min.js',
);

# Has the page at $site play all of @$plays at once, and returns how each ended, by its name.
# $cookies is 'allowed', 'first-party' or 'blocked'.
sub play_in_browser {
    my ($t, $site, $cookies, $plays) = @_;
    $t->write('reports.log' => '', 'page/plays.json' => encode_json($plays), 'page/index.html' => join '', '<meta charset="utf-8"><body>',
        (map {qq(<script src="$_.js"></script>)} sort keys %SCRIPTS), '<script type="module" src="player.js"></script>');
    copy("$TARGET/clients/node_modules/$SCRIPTS{$_}", $t->dir . "/page/$_.js") or die "$SCRIPTS{$_}: $!\n" for keys %SCRIPTS;
    copy("$ROOT/t/clients/player.js", $t->dir . '/page') or die "player.js: $!\n";
    my %outcomes;
    browse($t, "$site/", $cookies, sub { %outcomes = slurp($t->dir . '/reports.log') =~ /^(.*?)=(.*)\n/mg; keys %outcomes == @$plays });
    return \%outcomes;
}

my %COOKIE_SETTINGS = (
    allowed       => { cookie_controls_mode => 0 },
    'first-party' => { cookie_controls_mode => 1 },
    blocked       => { default_content_setting_values => { cookies => 2 } },
);

# Keeps $url open in Chromium until $done holds.
sub browse {
    my ($t, $url, $cookies, $done) = @_;
    my $browser = start_chromium($t, $url, profile => $COOKIE_SETTINGS{$cookies});
    wait_for('the page in Chromium', $done);
    end($browser);
    return;
}

# Opens $url in a new headless Chromium, and returns its process id. Names under .test and
# .example.com lead to this nginx, and no other name resolves.
sub start_chromium {
    my ($t, $url, %preferences) = @_;
    my $profile = 'profile-' . int rand 1e9;
    $t->write("$profile/Default/Preferences" => encode_json(\%preferences));
    return spawn(
        qw(chromium --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
            --disable-component-update --disable-sync --no-proxy-server --ignore-certificate-errors --remote-debugging-port=0),
        ($> == 0 ? '--no-sandbox' : ()), '--user-data-dir=' . $t->dir . "/$profile",
        '--host-resolver-rules=MAP *.test 127.0.0.1, MAP *.example.com 127.0.0.1:' . $t->port . ', MAP * ~NOTFOUND', $url);
}

1;
