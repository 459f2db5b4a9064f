"""What the plots and the HTML report share: colours, order and text. It reads descriptions and profiles."""
