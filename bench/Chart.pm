package Chart;

# A bar chart in SVG.

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);
use List::Util qw(max);

our @EXPORT = qw(write_chart);

# Each bar is a label, a value, and "ours" or "peer".
sub write_chart {
    my ($path, $title, @bars) = @_;
    my $scale = 380 / max(map { $_->[1] } @bars);
    my $y     = 20;
    my $rows  = join '', map {
        my ($label, $value, $kind) = @$_;
        my $width = int $value * $scale;
        $y += 30;
        sprintf qq(<text x="290" y="%d" text-anchor="end">%s</text><rect x="300" y="%d" width="%d" height="20" fill="%s"/><text x="%d" y="%d">%s</text>\n),
            $y + 15, $label, $y, $width, $kind eq 'ours' ? '#0969da' : '#8c959f', $width + 308, $y + 15, sprintf('%.2f', $value);
    } @bars;
    my $height = $y + 40;
    open my $file, '>', $path or croak "$path: $!";
    print {$file} <<"END";
<svg xmlns="http://www.w3.org/2000/svg" width="750" height="$height" font-family="sans-serif" font-size="13" fill="#1f2328" role="img">
<title>$title</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="28" font-size="15" font-weight="bold">$title</text>
$rows</svg>
END
    close $file or croak "$path: $!";
    return;
}

1;
